"""From rows to events: periods, each seller's cuts and rises, and what all sellers share."""
