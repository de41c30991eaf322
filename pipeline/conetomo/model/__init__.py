"""What things are: dataset layouts, geometries, grids, phantoms and specs."""
