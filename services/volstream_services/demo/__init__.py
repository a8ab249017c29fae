"""The whole pipeline on one machine, shown in a terminal."""
