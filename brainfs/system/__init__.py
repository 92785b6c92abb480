"""What brainfs asks of the operating system beyond POSIX, and how it opens SQLite.

Each call that only Linux has is made here, and has a fallback that needs POSIX alone. Its docstring
says what the fallback gives up. So all of brainfs but the mount runs without Linux, and no other
package asks which system it is on.
"""

import functools
import os
import sys


@functools.cache
def is_linux() -> bool:
    """Whether to use Linux's own calls. `BRAINFS_PORTABLE=1` forces the fallbacks.

    The switch is a variable so that it reaches a daemon too.
    """
    return sys.platform == "linux" and not os.environ.get("BRAINFS_PORTABLE")
