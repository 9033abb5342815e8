"""All the evidence that a few minutes on a GPU can give. `docs/bench.md` describes the parts and the record."""
