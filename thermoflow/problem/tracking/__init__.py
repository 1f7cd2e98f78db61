"""Following the material of images with a flow."""
