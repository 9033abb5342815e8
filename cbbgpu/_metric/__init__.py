"""The metric in which a solve steps and measures: a diagonal, around any operators."""
