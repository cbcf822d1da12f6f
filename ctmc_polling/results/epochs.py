"""The epochs at which a joint law can be observed."""

from ctmc_polling.errors import ModelError
from ctmc_polling.model import checks
from ctmc_polling.model.system import Queues

EPOCHS = ("time", "visit_start", "visit_end", "service_start", "service_end")


def epoch_queue(model: Queues, at: str, queue: int | str | None) -> int:
    """The position of the queue whose epoch this is, or −1 for the law over time."""
    if not isinstance(at, str) or at not in EPOCHS:
        raise ModelError(f"unknown epoch at = {checks.shown(at)}. {checks.suggestion(at, EPOCHS)}")
    if at == "time":
        if queue is not None:
            raise ModelError(
                "queue says whose visits or services to observe, so at = 'time' takes none. "
                f"For the law of one queue use .marginal({checks.shown(queue)})."
            )
        return -1
    if queue is None:
        raise ModelError(f"at = {at!r} needs queue=, to say whose visits or services to observe.")
    return model._position(queue)
