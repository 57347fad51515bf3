"""What fairmesh needs of the operating system."""

import sys

from fairmesh.errors import RunError


def require_linux() -> None:
    if sys.platform != "linux":
        raise RunError(
            f"fairmesh needs Linux, and this system is {sys.platform}. "
            "Use a Linux container, a virtual machine or WSL 2."
        )
