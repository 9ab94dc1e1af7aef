"""Newton's method and its globalisation. It sees the protocols of ``kkt``, and no mesh."""
