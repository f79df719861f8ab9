"""From a feeder and its readings to impedances with error bars."""
