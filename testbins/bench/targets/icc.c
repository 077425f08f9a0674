// Little CMS: reads each tag of an ICC profile and writes the profile again. A binary format of
// offsets, lengths and four-letter signatures.
#include <lcms2_plugin.h>
#include <stdint.h>
#include <stdlib.h>

// A length field may ask for 512 MB, and clearing that would be all that a run measures.
enum { LARGEST_BLOCK = 1 << 20 };

static void *allocate(cmsContext context, cmsUInt32Number size) {
  return size > 0 && size <= LARGEST_BLOCK ? malloc(size) : NULL;
}

static void *resize(cmsContext context, void *block, cmsUInt32Number size) {
  return size <= LARGEST_BLOCK ? realloc(block, size) : NULL;
}

static void release(cmsContext context, void *block) { free(block); }

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  static cmsPluginMemHandler memory = {
      .base = {cmsPluginMagicNumber, LCMS_VERSION, cmsPluginMemHandlerSig},
      .MallocPtr = allocate,
      .ReallocPtr = resize,
      .FreePtr = release,
  };
  cmsContext context = cmsCreateContext(&memory, NULL);
  cmsHPROFILE profile = size > 0 ? cmsOpenProfileFromMemTHR(context, data, size) : NULL;
  if (profile) {
    for (int tag = 0; tag < cmsGetTagCount(profile); tag++) {
      cmsReadTag(profile, cmsGetTagSignature(profile, tag));
    }
    cmsUInt32Number saved_size = 0;
    cmsSaveProfileToMem(profile, NULL, &saved_size);
    cmsCloseProfile(profile);
  }
  cmsDeleteContext(context);
  return 0;
}
