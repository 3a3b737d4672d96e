"""Where the tools that a lab is built with are looked for."""

import os


def extend_path() -> None:
    """Not every user's PATH has the folders of tc and Open vSwitch."""
    folders = os.environ.get("PATH", os.defpath).split(os.pathsep)
    missing = [folder for folder in ("/usr/sbin", "/sbin") if folder not in folders]
    os.environ["PATH"] = os.pathsep.join(folders + missing)
