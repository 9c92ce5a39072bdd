"""Swiss hoopoes: year effects, immigration and what drove growth (Schaub and Kéry 2022)."""
