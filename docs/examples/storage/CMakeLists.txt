copool_example(lifecycle)
copool_example(migrations)
copool_example(snapshots)
