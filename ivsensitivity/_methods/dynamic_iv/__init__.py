"""DynamicIV."""
