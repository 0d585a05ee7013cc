from urllib.parse import urlsplit

import pytest

from tests.support import need_module, need_tool


# Playwright holds an event loop while it runs, so it must be gone before other modules' tests.
@pytest.fixture(scope="module")
def browser():
    need_module("playwright")
    chromium = need_tool("chromium")
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        arguments = ["--disable-background-networking"]
        launched = playwright.chromium.launch(executable_path=chromium, args=arguments)
        yield launched
        launched.close()


@pytest.fixture
def visit(browser):
    """`visit(url)` opens a page. The test fails if one logs an error, opens a dialog or asks for
    anything beyond its own address."""
    pages = []

    def open_page(url, *, width=1280, height=720, **options):
        url = url if isinstance(url, str) else url.as_uri()
        page = browser.new_page(viewport={"width": width, "height": height}, **options)
        page.faults = faults = []
        pages.append(page)

        def on_request(request):
            own = urlsplit(request.url)[:2] == urlsplit(url)[:2] and url.startswith("http://127.")
            if not (own or request.url == url or request.url.startswith("data:")):
                faults.append(f"asked for {request.url}")

        page.on("request", on_request)
        page.on("console", lambda entry: entry.type == "error" and faults.append(entry.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.goto(url)
        if url.startswith("file:") and options.get("java_script_enabled", True):
            page.wait_for_selector("body.drawn")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert [fault for page in pages for fault in page.faults] == []
