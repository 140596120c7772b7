"""The public class and functions: they check what users pass, and hand a problem or a posterior down."""
