"""The lock around code that is not ours."""

from __future__ import annotations

import threading

#: A WCS, a PSF provider or a layer need not be thread-safe, so each call to one holds this.
FOREIGN = threading.RLock()
