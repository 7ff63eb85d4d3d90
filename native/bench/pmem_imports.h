/* Intercepts a loaded library's calls to libpmem. */
#pragma once

/* Makes the flushes of `library` add to `flushed_bytes`, and makes it treat every mapping as
 * persistent memory. PMEM_IS_PMEM_FORCE does the latter only at process start. Returns 0 or
 * -ENOPKG. */
int redirect_pmem_imports(void *library);
