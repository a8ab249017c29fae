"""Quote files, as vendors write them and as people save them."""
