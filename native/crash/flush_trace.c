#include "crash/flush_trace.h"

#include "media/flush_variants.h"

#include <sys/param.h>

static const struct flush_tracer *active_tracer;
static struct flush_functions untraced;

struct range {
    uintptr_t start, end;
};

/* The range that the current call requested, and its adjacent lines that are not yet reported. */
static _Thread_local struct range requested, pending;

static void report_pending_lines(void)
{
    uintptr_t start = MAX(pending.start, requested.start), end = MIN(pending.end, requested.end);
    pending = (struct range){0};
    if (start < end)
        active_tracer->on_flush(start, end - start);
}

static void record_line(uintptr_t line, uintptr_t line_bytes)
{
    if (line != pending.end) {
        report_pending_lines();
        pending.start = line;
    }
    pending.end = line + line_bytes;
}

static void trace_write_back_line(uintptr_t line)
{
    untraced.write_back((const void *)line, 1);
    record_line(line & -flush_get_line_bytes(), flush_get_line_bytes());
}

static void trace_write_back(const void *address, size_t size)
{
    requested = (struct range){(uintptr_t)address, (uintptr_t)address + size};
    write_back_each_line(address, size, trace_write_back_line);
    report_pending_lines();
}

#if defined(__x86_64__)
static void trace_stream_line(char *target, const char *source)
{
    untraced.stream(target, source, STREAM_LINE_BYTES);
    record_line((uintptr_t)target, STREAM_LINE_BYTES);
}

static void trace_stream(char *target, const char *source, size_t size)
{
    requested = (struct range){(uintptr_t)target, (uintptr_t)target + size};
    stream_each_line(target, source, size, trace_stream_line);
    report_pending_lines();
}
#else
/* This architecture's stream function copies through the cache and calls trace_write_back. */
#define trace_stream untraced.stream
#endif

static void trace_fence(void)
{
    untraced.fence();
    active_tracer->on_fence();
}

void flush_set_tracer(const struct flush_tracer *tracer)
{
    if (!untraced.fence) {
        flush_select();
        untraced = flush_selected;
    }
    active_tracer = tracer;
    flush_selected =
        tracer ? (struct flush_functions){trace_write_back, trace_stream, trace_fence} : untraced;
}
