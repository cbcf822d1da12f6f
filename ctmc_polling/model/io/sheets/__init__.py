"""Tables in a model file, from the bottom up: `rows`, `cells`, `headers`, `tables`, `numbers` and `totals`."""
