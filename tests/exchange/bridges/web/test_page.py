"""The page in real Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.exchange.bridges.web.support import COIN, LONG_SYMBOL, outrun_the_history, trade
from tests.support import PATIENCE, ROOT, kill, wait_for

HAS_COLOUR = """canvas => canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height)
    .data.some((green, at, all) => at % 4 == 1 && Math.abs(green - all[at - 1]) > 100)"""

expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        page = context.new_page()
        page.set_default_timeout(PATIENCE * 1000)
        page.complaints = []
        page.on("console", lambda message: page.complaints.append(message.text))
        page.on("pageerror", lambda error: page.complaints.append(f"uncaught: {error}"))
        yield page
        assert page.complaints == []


def visit(page, venue, account="default"):
    page.goto(f"http://{venue.http_address}/")
    expect(page.locator("#link")).to_have_text("Live")
    expect(page.locator("#account")).to_have_text(account)


def send(page, quantity, price):
    page.fill("#ticket [name=quantity]", quantity)
    page.fill("#ticket [name=price]", price)
    page.click("#send")


def log_in(page, account, token=""):
    page.fill("#login [name=account]", account)
    page.fill("#login [name=token]", token)
    page.click("#login .primary")


def expect_row(page, rows, texts):
    expect(page.locator(rows).first.locator("> *")).to_contain_text(texts)


def test_an_order_is_placed_rests_and_fills(page, venue):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    visit(page, venue)
    send(page, "100", "150.25")
    expect_row(page, "#orders tbody tr", ["AAPL", "Buy", "Limit", "150.25", "100", "0"])
    expect_row(page, "#bids .row", ["150.25", "100", "100", "100"])
    expect_row(page, "#markets .row", ["AAPL", "150.25"])
    wait_for(lambda: page.locator("#depth canvas").evaluate(HAS_COLOUR))
    with venue.client("bob") as bob:
        bob.submit("AAPL", "sell", 100)
    expect(page.locator("#orders tbody tr")).to_have_count(0)
    expect_row(page, "#positions tbody tr", ["AAPL", "100", "150.25"])
    expect_row(page, "#tape .row", ["150.25", "100"])
    expect(page.locator("#last")).to_have_text("150.25")
    expect(page.locator("#candle")).to_contain_text("C 150.25")
    wait_for(lambda: page.locator("#chart canvas").evaluate(HAS_COLOUR))
    expect(page.locator("#shards tbody tr")).to_have_count(2)
    assert all(url.startswith(f"http://{venue.http_address}/") for url in asked)


def test_an_order_with_a_64_bit_id_is_modified_and_canceled(page, venue):
    with venue.client() as client:
        client.submit("MSFT", "sell", 10, 5, client_order_id=2**64 - 1)
        visit(page, venue)
        page.click("#orders button:text-is('Modify')")
        venue.set_book("MSFT", bids=[(5, 3)])  # a fill while the dialog is open still counts
        page.fill("#amend [name=quantity]", "20")
        page.fill("#amend [name=price]", "6")
        page.click("#amend .primary")
        expect_row(page, "#orders tbody tr", ["MSFT", "Sell", "6.00", "17", "3"])
        page.click("#orders button:text-is('Cancel')")
        expect(page.locator("#orders tbody tr")).to_have_count(0)
        assert client.open_orders() == []


def test_what_users_type_stays_text(page, venue):
    name = "<img src=x>zoë€"
    visit(page, venue)
    page.click("#account")
    log_in(page, name)
    expect(page.locator("#account")).to_have_text(name)
    send(page, "<b>", "1")
    expect(page.locator("#outcome")).to_have_text("Quantity must be a whole number")
    expect(page.locator("#send")).to_have_text("Buy <b> AAPL @ 1")
    send(page, "1,000", "1")
    expect(page.locator("#outcome")).to_have_text("Buy 1,000 AAPL: 1,000 resting")
    with venue.client(name) as client:
        assert len(client.open_orders()) == 1


def test_a_token_and_a_thousand_symbols(page, guarded):
    guarded.set_book("S998", asks=[(7, 1)], account="root")
    visit(page, guarded, "Log in")
    page.fill("#search", "s998")
    expect_row(page, "#markets .row", ["S998", "7.00"])
    page.press("#search", "Enter")
    expect(page.locator("#symbol")).to_have_text("S998")
    page.click("#asks [data-price]")
    page.click("#send")
    log_in(page, "alice", "wrong")
    expect(page.locator("#login output")).to_contain_text("Wrong account or token")
    log_in(page, "alice", "a-secret")
    page.click("#send")
    expect(page.locator("#outcome")).to_have_text("Buy 100 S998: 1 filled, 99 resting")
    page.reload()
    expect_row(page, "#orders tbody tr", ["S998", "Buy", "7.00", "99"])
    send(page, "501", "7")
    expect(page.locator("#outcome")).to_contain_text("max_order_quantity")
    assert "422" in page.complaints.pop()  # the browser's own note of a refusal


def test_the_page_reconnects_and_catches_up(page, venue):
    visit(page, venue)
    kill(venue, "bridges")
    trade(venue, 5000)
    venue.set_book("AAPL", bids=[(3, 4)], account="default")
    expect(page.locator("#last")).to_have_text("50.00")
    expect_row(page, "#orders tbody tr", ["AAPL", "Buy", "3.00", "4"])
    expect(page.locator("#link")).to_have_text("Live")
    page.complaints[:] = [each for each in page.complaints if each.startswith("uncaught")]


def test_the_manuals_websocket_example_runs(page, venue):
    (example,) = re.findall(r"```js\n(.*?)```", (ROOT / "docs" / "http.md").read_text(), re.S)
    visit(page, venue)
    with page.expect_console_message(lambda message: "logged_in" in message.text):
        page.evaluate(f"() => {{ {example.replace('127.0.0.1:9002', venue.http_address)} }}")
    page.close()
    assert "subscribed" in page.complaints[0]
    page.complaints.clear()


@pytest.mark.parametrize(
    ("language", "typed"),
    [("en-US", "0,015"), ("en-US", "1.500"), ("en-US", "1,5"), ("de-DE", "1,500")],
)
def test_a_quantity_that_can_be_read_in_two_ways_is_refused(browser, venue, language, typed):
    with browser.new_context(locale=language) as context, venue.client() as client:
        visit(page := context.new_page(), venue)
        send(page, typed, "1")
        expect(page.locator("#outcome")).to_contain_text(re.compile("whole number|two ways"))
        assert client.open_orders() == []


def test_on_a_phone_every_button_is_in_view(page, venue):
    page.set_viewport_size({"width": 390, "height": 844})
    with venue.client() as client:
        client.submit("AAPL", "buy", 1_000_000, "12345.67", display=1000, post_only=True)
    visit(page, venue)
    expect(page.locator("#orders tbody tr")).to_have_count(1)
    for button in page.locator("button:visible").all():
        box = button.bounding_box()
        assert 0 <= box["x"] <= 390 - box["width"], button.inner_text()
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_a_reset_clears_an_open_page(page, venue):
    visit(page, venue)
    trade(venue, 3)
    expect(page.locator("#last")).to_have_text("0.03")
    venue.reset()
    expect(page.locator("#last")).not_to_have_text("0.03")
    expect(page.locator("#tape .row")).to_have_count(0)


def enter(page, kind, **fields):
    page.select_option("#ticket [name=type]", kind)
    for name, value in fields.items():
        page.fill(f"#ticket [name={name}]", value)
    page.click("#send")


def test_a_fraction_is_traded_and_shows_in_the_balance_and_the_history(page, funded):
    funded.set_book(COIN, asks=[("65000.50", "0.1")])
    visit(page, funded)
    page.click(f"#markets [title='{COIN}']")
    expect(page.locator("#terms")).to_contain_text("lot 0.00000001")
    enter(page, "limit", quantity="0.15", price="65000.50", reference="<b>mine")
    expect(page.locator("#outcome")).to_have_text("Buy 0.15 BTC/USD: 0.1 filled, 0.05 resting")
    page.click("#orders button:text-is('Modify')")
    page.fill("#amend [name=quantity]", ".02")
    page.click("#amend .primary")
    expect_row(page, "#bids .row", ["65000.50", "0.02", "0.02", "0.02"])
    expect_row(page, "#positions tbody tr", [COIN, "0.1", "65,000.50", "65000.50"])
    expect(page.locator("#balance dd")).to_have_text(["3,499.95", "10,000.00", "2,199.94"])
    expect(page.locator("#volume")).to_have_text("0.1")
    page.click("#lists [value=history]")
    expect_row(page, "#history tbody tr", [COIN, "Buy", "Partial", "0.12", "0.1", "<b>mine"])
    page.click("#lists [value=fills]")
    expect_row(page, "#fills tbody tr", [COIN, "Buy", "Taker", "65000.50", "0.1"])


@pytest.mark.slow
def test_the_ticket_has_every_order_type(page, venue):
    def listed(words):
        expect(page.locator("#orders tbody tr", has_text=words)).to_have_count(1)

    venue.set_book("AAPL", asks=[(100, 10), (103, 1)])
    visit(page, venue)
    page.check("[name=exits]")
    page.select_option("[name=exit_tif]", "day")
    enter(page, "limit", quantity="10", price="100", take_profit="110", stop_loss="90")
    listed("Take profit · Limit")
    listed("Stop loss · Stop 90.00 · DAY")
    page.uncheck("[name=exits]")
    page.check("[name=side][value=sell]")
    page.check("[name=reduce_only]")
    enter(page, "trail", trail="2")
    listed("Stop 98.00 · trails 2.00 · GTC · reduce")
    with venue.client("bob") as bob:
        bob.submit("AAPL", "buy", 1)
    listed("Stop 101.00")
    page.click("#orders tr:has-text('trails') button:text-is('Modify')")
    page.fill("#amend [name=trail]", "3")
    page.click("#amend .primary")
    listed("Stop 100.00 · trails 3.00")
    page.uncheck("[name=reduce_only]")
    enter(page, "trail_percent", trail_percent="10")
    listed("trails 10%")
    page.select_option("[name=tif]", "gtd")
    enter(page, "oco", price="120", stop_price="80", expire_at="2100-01-02T16:00")
    listed("Stop 80.00 · until 2100-01-02 16:00:00")
    page.select_option("[name=tif]", "cls")
    enter(page, "market")
    listed("Market · CLS")


@pytest.mark.slow
def test_the_history_has_pages_and_names_its_gaps(page, funded):
    outrun_the_history(funded, "book")
    visit(page, funded)
    page.click("#lists [value=history]")
    page.click("#account")
    log_in(page, "book")
    expect(page.locator("#history tbody tr")).to_have_count(100)
    expect(page.locator("#gaps")).to_contain_text("reports were missed")
    page.click("#older")
    expect(page.locator("#history tbody td:last-child").first).to_have_text("400")
    page.click("#newer")
    expect(page.locator("#history tbody td:last-child").first).to_have_text("500")


@pytest.mark.slow
def test_the_longest_symbol_fits_a_phone(page, funded):
    page.set_viewport_size({"width": 390, "height": 844})
    page.goto(f"http://{funded.http_address}/#{LONG_SYMBOL.replace('/', '%2F')}")
    expect(page.locator("#symbol")).to_have_text(LONG_SYMBOL)
    expect(page.locator("#account")).to_have_text("default")
    send(page, "0.00000001", "1")
    expect_row(page, "#orders tbody tr", [LONG_SYMBOL, "Buy", "0.00000001"])
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    page.click("#orders button:text-is('Cancel')")
    expect(page.locator("#orders tbody tr")).to_have_count(0)


def test_the_chart_shows_the_venues_bars_of_each_period(page, venue):
    venue.move_price("AAPL", 100)
    venue.advance(2 * 86_400)
    venue.move_price("AAPL", 90, gap=True)
    visit(page, venue)
    page.click("#periods button:text-is('1d')")
    expect(page.locator("#candle")).to_contain_text(re.compile(r"\d{4}-\d\d-\d\d\sO 90.00"))
    expect(page.locator("#high")).to_have_text("100.00")
    venue.move_price("AAPL", 89)
    expect(page.locator("#candle")).to_contain_text("C 89.00")
