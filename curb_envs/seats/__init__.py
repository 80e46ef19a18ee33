"""One firm's seat in a market, for Gymnasium."""
