"""A headless Chromium that makes no requests of its own, and can reach only the loopback address."""

import contextlib

from selenium import webdriver

from tests.support.servers import find_program

CUT_OFF_TABLES = """
    const splitsANumber = (cell) => {
        const range = document.createRange();
        range.selectNodeContents(cell);
        const lines = new Set([...range.getClientRects()].map((box) => Math.round(box.bottom)));
        return lines.size > cell.textContent.trim().split(/ +/).length;
    };
    const isCut = (table) =>
        table.offsetWidth > table.parentElement.clientWidth ||
        [...table.querySelectorAll("td.figure")].some(splitsANumber);
    return [...document.querySelectorAll("table")].filter(isCut).map((table) => table.id || table.className);
"""


def chromium(*flags):
    options = webdriver.ChromeOptions()
    options.binary_location = find_program("chromium")
    for flag in (
        "--headless=new",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--window-size=1280,1400",
        *flags,
    ):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(find_program("chromedriver")))


@contextlib.contextmanager
def on_a_phone(driver):
    phone = {"width": 340, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        yield
    finally:
        driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
