"""The likelihood of any tastes under any kernel."""
