"""From a market to a model: one file per method."""
