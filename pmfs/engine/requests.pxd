# This file makes the build compile requests.pyx, which declares nothing for other modules.
