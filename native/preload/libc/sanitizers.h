/* Support for programs that are built with a sanitizer. */
#pragma once

/* ThreadSanitizer defines these. They are NULL without it. */
__attribute__((weak, visibility("default"))) void AnnotateIgnoreWritesBegin(const char *, int);
__attribute__((weak, visibility("default"))) void AnnotateIgnoreWritesEnd(const char *, int);

/* ThreadSanitizer sees the engine's calls of memcpy but not its locks, and would report races. */
static inline void sanitizer_ignore_begin(void)
{
    if (AnnotateIgnoreWritesBegin)
        AnnotateIgnoreWritesBegin(__FILE__, __LINE__);
}

static inline void sanitizer_ignore_end(void)
{
    if (AnnotateIgnoreWritesEnd)
        AnnotateIgnoreWritesEnd(__FILE__, __LINE__);
}
