"""How kernels are compiled and run, how much memory there is, and where progress is told."""

from ctmc_polling.runtime.jit import kernel
from ctmc_polling.runtime.log import progress
from ctmc_polling.runtime.memory import (
    HUGE,
    Budget,
    bytes_in_words,
    charged,
    current_budget,
    memory_budget,
    memory_limit,
    require_memory,
    usable_memory,
)
from ctmc_polling.runtime.threads import WAKE_SECONDS, checkpoint, cores, in_threads, on_one_core
