"""Hand methods that size a full-scale plant. Flows are in m³/d and concentrations in g/m³."""
