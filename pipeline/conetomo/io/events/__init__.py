"""Readers of event files. Each gives batches of hits in mm and keV."""
