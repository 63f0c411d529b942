"""Is quantum key distribution worth deploying on a power grid, and which lever changes the answer?"""
