"""Which of the process's limits an error comes from."""

import errno
import resource

_LIMITS = {
    errno.EMFILE: (resource.RLIMIT_NOFILE, "ulimit -n", "{:,.0f} open files", 1),
    errno.EFBIG: (resource.RLIMIT_FSIZE, "ulimit -f", "files of {:,.0f} KB", 2**10),
    errno.ENOMEM: (resource.RLIMIT_AS, "ulimit -v", "{:,.0f} MB of address space", 2**20),
}


def limit_behind(error: OSError | MemoryError) -> str | None:
    number = error.errno if isinstance(error, OSError) else errno.ENOMEM
    if number in _LIMITS:
        which, command, amount, unit = _LIMITS[number]
        if (most := resource.getrlimit(which)[0]) != resource.RLIM_INFINITY:
            return f"`{command}` allows {amount.format(most / unit)}, so raise it"
    return None


def explain(error: OSError | MemoryError) -> str:
    cause = getattr(error, "strerror", None) or str(error) or "Cannot allocate memory"
    return f"{cause}: {limit}" if (limit := limit_behind(error)) else cause
