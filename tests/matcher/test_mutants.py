import ast

import pytest

from tests.matcher.mutants import MUTANTS
from tests.support import ROOT


@pytest.mark.parametrize("name", MUTANTS)
def test_each_planted_bug_still_fits_the_source(name):
    file, old, new = MUTANTS[name]
    source = (ROOT / "matcher" / file).read_text()
    assert source.count(old) == 1
    assert ast.dump(ast.parse(source.replace(old, new))) != ast.dump(ast.parse(source))
