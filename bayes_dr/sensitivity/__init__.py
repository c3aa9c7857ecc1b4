"""How an answer moves under another method, or if outcomes are missing not at random."""
