"""Move files over links that flip bits."""
