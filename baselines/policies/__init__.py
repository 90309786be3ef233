"""The reference policies: simple rules, and which of them a comparison shows."""
