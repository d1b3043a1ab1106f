"""The bridge to GPyTorch: our processes as its models, and its trained models as ours."""
