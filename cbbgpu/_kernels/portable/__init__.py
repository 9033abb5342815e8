"""The passes in the array API standard alone: the reference for the fused ones."""
