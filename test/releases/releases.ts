/** The commit of every release, oldest first: 0.1 and 0.2. To add one, add it here and raise the version in package.json. */
export const RELEASES = ['bb792f4', '60a6609']
