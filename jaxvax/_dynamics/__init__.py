"""Hamilton's equations, meshes, and the step that carries a segment."""
