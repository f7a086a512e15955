"""The exact search algorithms that `NeighborIndex` chooses between.

Each ranks rows by a *score*, which increases with their correlation with the query. A query's *limit*
restricts it to the rows with a lower index.
"""
