"""The public Python surface, over the layers below. Import it from `thermoflow` itself."""
