"""How an answer compares with its reference, for the studies of accuracy."""

from collections import Counter

from .harness import report


def verdict(value: float, error: float, truth: float, doubt: float, tolerance: float) -> str:
    """`error` is the package's estimate, and `doubt` the reference's. All are absolute."""
    miss = abs(value - truth)
    if miss > tolerance + doubt:
        return "wrong"
    if miss > error + doubt:
        return "wrong" if miss > tolerance else "not covered"
    return "right" if miss + doubt < tolerance else "reference too coarse"


def report_verdicts(counts: Counter[str], answered_at_least: float) -> None:
    """Print the totals beside their targets."""
    answers = sum(counts[x] for x in ("right", "wrong", "not covered", "reference too coarse"))
    answered = 100 * answers / (answers + counts["refused"])
    report("Values that exist", answers + counts["refused"])
    report("Answers outside the tolerance", counts["wrong"], at_most=0)
    report("Errors larger than their estimate", counts["not covered"], at_most=0)
    report("Answered, of the values that exist", answered, "%", at_least=answered_at_least)
    report("Answers that the reference is too coarse to confirm", counts["reference too coarse"])
