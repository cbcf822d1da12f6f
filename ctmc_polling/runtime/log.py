"""The logger to which long work tells its progress."""

import logging

progress = logging.getLogger("ctmc_polling")
