"""Git LFS: who may have which object, and downloading those that are missing."""
