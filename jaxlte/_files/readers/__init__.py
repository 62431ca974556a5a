"""One reader for each kind of file. Each gives a labelled array, and none orients it."""
