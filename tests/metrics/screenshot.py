"""Takes the picture in docs/operating.md. The page shows the host's name, so give it another:

SERVER_BINARY=PATH unshare --uts sh -c 'hostname cache1 && python screenshot.py FILE'
"""

import shutil
import sys

from playwright.sync_api import sync_playwright

from server import repeating, running

with running("--metrics-keys") as server, sync_playwright() as playwright:
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": 1120, "height": 600})
    server.fill_the_curve()
    page.goto(server.url)
    with repeating(lambda: server.read_through(keys=100)):
        page.wait_for_timeout(115_000)
        page.screenshot(path=sys.argv[1], full_page=True)
