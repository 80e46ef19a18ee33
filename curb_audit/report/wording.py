"""What the report says of each finding, shape and flag, and what it says they do not show."""

from curb_audit.statistics.findings import Finding, Flag
from curb_audit.statistics.paths import Shape

FINDINGS = {
    Finding.RESPONDS: (
        "After this rival's cuts, the seller cuts more often than chance, costs and the calendar "
        "explain.",
        "It does not show an agreement, an intent or any harm. Ordinary competitors answer cuts "
        "too, and a local event that the log does not record could move both.",
    ),
    Finding.MOVES_TOGETHER: (
        "The seller's cuts tend to follow the rival's, but the log has nothing that rules out a "
        "shared cause.",
        "It does not show that either reacts to the other. A fall in a shared cost, passed on at "
        "different speeds, looks the same.",
    ),
    Finding.NO_EVIDENCE: (
        "The seller's cuts follow the rival's no more than chance could explain, given how many "
        "pairs were tested.",
        "It is no clearance. A weak, slow or rare answer can be missed.",
    ),
    Finding.TOO_LITTLE: (
        "The rival cut too rarely while both were on sale, or only when costs or habit foretold "
        "it, so there was nothing to test.",
        "It is no clearance. Prices that are never cut may be competitive, or may not be.",
    ),
}
SHAPES = {
    Shape.PUNISHES: "The answer goes deeper than the cut, and prices then climb back. Punishment "
    "has this shape, and so can a short price war or a run of promotions.",
    Shape.STAYS: "The answer goes deeper than the cut, and the price stays low, as it does when "
    "competition grows sharper or costs fall.",
    Shape.MATCHES: "The answer cannot be told from matching the cut, which is common in "
    "ordinary competition.",
    Shape.PARTIAL: "The answer is smaller than the cut, as an ordinary competitor's usually is.",
    Shape.FLAT: "The seller's price shows no clear fall after these cuts.",
}
FLAGS = {
    Flag.CYCLES: "Prices move in cycles of many small cuts and a few large rises. In such cycles "
    "cuts follow cuts as a matter of course, so a finding here says little.",
    Flag.NATIONAL: "Some sellers make the same changes at the same times in other markets, as "
    "chains do. Other markets are no control for them, and one decision can show up as a finding "
    "in several markets.",
    Flag.LOCKSTEP: "Some sellers here make the same changes in the same periods. They may share "
    "an owner or a supplier, and then they are one seller and no rivals.",
}
