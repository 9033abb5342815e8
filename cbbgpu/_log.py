"""Decisions about stopping, rescaling and penalties, for `logging.getLogger("cbbgpu")` at the level DEBUG.

No ordinary step makes one, and their numbers are on the host already. So they cost nothing while that level is off.
"""

import logging

log = logging.getLogger("cbbgpu").debug
