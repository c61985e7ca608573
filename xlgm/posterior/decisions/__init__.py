"""From maps to decisions: regions, excursion sets and survey design."""
