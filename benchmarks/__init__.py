"""Speed, memory and quality, each beside a peer or baseline of the same run. Start with `./run bench`."""
