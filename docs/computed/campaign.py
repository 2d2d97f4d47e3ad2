"""The table of the campaign on random fields, from the counts that its benchmark recorded."""

from lensing import recorded


def outcomes():
    rows = recorded("campaign")
    yield "Outcome", *rows
    for outcome in next(iter(rows.values())):
        yield outcome, *(f"{counts[outcome]:.0f}" for counts in rows.values())
