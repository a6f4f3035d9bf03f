"""One offline page that plays recorded runs of a model."""
