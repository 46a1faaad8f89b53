"""Headless Chromium, from PATH."""

import os
import shutil

from selenium import webdriver

_QUIET = "gpu quic background-networking component-update sync dev-shm-usage"


def chromium(folder):
    """A context manager. It reaches nothing but loopback."""
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    flags = ["headless", "no-first-run", "no-proxy-server", f"user-data-dir={folder}/profile"]
    flags += ["window-size=1200,1000", "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += [f"disable-{name}" for name in _QUIET.split()] + ["no-sandbox"] * (os.geteuid() == 0)
    for flag in flags:
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))
