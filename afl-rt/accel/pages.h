// The contents of pages at the snapshot, and which pages runs write.
//
// A page can only be written after a fault: until then it is absent, or shared with another
// process. So the kernel is asked which pages are dirty only when the fault count has moved.
// Those pages become hot, and a hot page is restored after every run without asking.
#pragma once

#include "system.h"

#pragma GCC visibility push(hidden)

// Pages are listed in aligned groups of this size.
#define CHUNK_BYTES (64 * PAGE)

bool pages_prepare(void);
// Call before the first write to `span`. Fails if the store is full.
bool pages_save(struct span span, bool is_file);
// Makes `original` what each page of `span` is restored to.
bool pages_redefine(struct span span, const uint8_t *original);
// Call when `span`, of which nothing was saved, has been unmapped.
void pages_forget(struct span span);

// Whether a page that is not hot may have been written since pages_settle.
bool pages_have_faulted(void);
void pages_settle(void);
// `ahead` is as for pagemap_visit.
bool pages_find_dirty(struct span span, uintptr_t ahead, bool is_file);
void pages_restore(struct span span);
// Makes anonymous memory read as zeros, during a run.
bool pages_zero(struct span span, bool may_be_dirty);
// Copies anonymous memory over zeros, without touching the pages that were never written.
bool pages_copy(struct span span, uintptr_t to);

// Call these only while every page is as at the snapshot.
// Cools the pages that have fallen out of use, if that is due. Gives whether it was.
bool pages_sweep(void);
// Whether checking saved pages that are no longer written has cost more than sharing them anew.
bool pages_are_mostly_idle(void);
// Call when every page has been shared with a new process.
void pages_cool_all(void);
// The first chunk of `span` that has a hot page, or else the span's end.
uintptr_t pages_first_hot_chunk(struct span span);

#pragma GCC visibility pop
