#include "preload/libc/sanitizers.h"

#include "preload/preload.h"

/* AddressSanitizer refuses to start behind another library, which might hide its malloc. This
 * library does not, so it disables the check. The launcher does so in ASAN_OPTIONS too, but a
 * script may replace that variable. */
INTERCEPTED const char *__asan_default_options(void)
{
    return "verify_asan_link_order=0";
}
