/* Redirects the functions that a loaded library imports, by rewriting its global offset table. The
 * library's code is unchanged, so it costs nothing while no import is redirected. */
#pragma once

/* Makes `library` call `function` for the import `name`. `library` is a dlopen handle, or NULL for
 * this library. Returns the previous function, or NULL if there is no such import or the table
 * cannot be made writable. */
void *import_redirect(void *library, const char *name, void *function);
