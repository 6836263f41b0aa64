import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import need


@pytest.fixture
def page():
    chromium = need(shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        expect.set_options(timeout=60_000)
        yield browser.new_page()
        browser.close()
