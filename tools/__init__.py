"""Scripts that keep the library's own tables up to date. They may use its internal modules."""
