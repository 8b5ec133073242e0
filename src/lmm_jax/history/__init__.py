"""Estimates from past curves, short-rate test worlds and break-even volatility."""
